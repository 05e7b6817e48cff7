"""The Kalman and ensemble smoothers, which guides, objectives and checks share."""
