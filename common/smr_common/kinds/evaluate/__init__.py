"""How well a fitted model predicts: discrimination, calibration and residuals, overall and at each party."""
