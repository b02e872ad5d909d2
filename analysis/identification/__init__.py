"""System identification: the one model of the vehicle that all analyses share.

The model is a 2×2 linear response from both commands to both accelerations, with a nonlinearity on
each command. Start at `model.identify_vehicle`. From the bottom up:

- `output_error`: the linear model, and its least-squares fit.
- `prediction_error`: a model of the noise, and the uncertainty of the coefficients.
- `instrumental_variables`: the two-stage method against bias from feedback.
- `structure`: the choice of order and delay by the BIC, and the first-order summary.
- `validation`: the fit on held-out data, and the analysis of residuals.
- `row`: the model of one acceleration from both commands, which combines the steps above.
- `nonlinearity`: a gain that depends on amplitude or time, and a rate limit.
- `model`: both rows and their nonlinearities, fitted in turns.
"""

__all__: list[str] = []
