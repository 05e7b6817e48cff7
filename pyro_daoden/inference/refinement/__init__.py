"""Second-order refinement of a variational fit."""
