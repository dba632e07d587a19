"""Area-level models: Fay-Herriot, and any two-level model.

The notation is that of docs/methods.md. A row is an area, or an area in one period.

    y       the direct estimate on the model's scale: y = theta + e, where e has the sampling variance D
    theta   the area's parameter: theta = eta + u, where the effect u has the area variance A
    eta     the regression x'beta, plus any offset
    h       the target: h(theta) is what is estimated
    m, p    the numbers of sampled rows and of coefficients
"""
