"""The estimator of Que and Belkin, https://arxiv.org/abs/1304.5575.

`closed_form.py` is the recipe. To read the rest beside the paper:

=================================  ====================================================
In the paper                       Here
=================================  ====================================================
Eq. 4, 6, 7: Types 1.5, I and II   `equation.FredholmEquation`, and `exact.right_side`
Eq. 12, 17: Tikhonov's solution    `exact._solve_with_one_kernel`, `_solve_general`
Eq. 13: γ L2(p) + (1 − γ) L2(q)    `exact._quadratic_loss`
Eq. 14, 15: the RKHS loss          the same three functions
Eq. 20, 21: spectral cut-off       `filters.filter_factors`
Section 1, Remark 1: L1 and ε      `absolute_loss.py`, solved by `interior_point.py`
Section 1, Remark 2: early stops   `filters.filter_factors`
Section 6.1: the score J           `criteria.moment_score`, `draw_test_functions`
Section 6.1: the choice of t, λ    `grids.py`, `cross_validation.py`
Figure 1: the folds                `folds.py`
=================================  ====================================================

`reduced.py` is not in the paper. It solves the same problems in a low-rank basis.
"""
