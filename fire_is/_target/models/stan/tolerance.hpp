// This takes the place of Stan's header of the same guard, in which the tolerance is a
// constant. Draws that were read from text are rounded, so a simplex no longer sums to
// one within 1e-8. The server loosens the tolerance while it unconstrains them.
#define STAN_MATH_PRIM_ERR_CONSTRAINT_TOLERANCE_HPP
#ifndef STAN_MATH_CONSTRAINT_TOLERANCE
#define STAN_MATH_CONSTRAINT_TOLERANCE 1E-8
#endif
namespace stan {
namespace math {
inline double CONSTRAINT_TOLERANCE = STAN_MATH_CONSTRAINT_TOLERANCE;
}
}
