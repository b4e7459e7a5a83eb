"""The statements that a rewritten Stan program keeps. This needs no CmdStan."""

from fire_is._target.models.stan.dropped_terms import with_dropped_terms

PROGRAM = """\
parameters {
  real mu;
}
generated quantities {
  corr_matrix[2] idle = lkj_corr_rng(2, 1);
  vector<lower=-1, upper=2>[3] centre, copy;
  array[3] real log_lik;
  for (i in 1 : 3) {
    if (i == 2) {
      continue;
    } else if (i <= 1) {
      centre[i] = mu;
    }
    copy[i] = normal_rng(centre[i], 1);
    while (copy[i] < 0) {
      copy[i] += 1;
    }
    log_lik[{i}[1]] = normal_lpdf(1 | centre[i], 1);
  }
  print(log_lik);
}
"""
NEEDED = """\
vector[3] centre, copy;
array[3] real log_lik;
for (i in 1 : 3) {
if (i == 2) {
continue;
} else if (i <= 1) {
centre[i] = mu;
}
log_lik[{i}[1]] = normal_lpdf(1 | centre[i], 1);
}
"""


def test_only_what_the_terms_depend_on_is_repeated_in_the_model_block():
    rewritten = with_dropped_terms(PROGRAM, {"log_lik": 1})
    model, generated = rewritten.split("model {")[1].split("generated quantities {")
    assert NEEDED in model
    assert generated == f"\n{NEEDED}}}\n"
