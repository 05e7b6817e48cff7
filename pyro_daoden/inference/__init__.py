"""Training: stochastic variational inference, EM and second-order refinement."""
