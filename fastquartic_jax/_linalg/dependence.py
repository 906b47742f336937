"""When columns count as dependent, in roundoffs. Sizes are singular values, for unit columns."""

# A change of basis errs by about 4 roundoffs over the weakest direction that it keeps.
RESOLVED_ABOVE = 96
# With a direction this weak, as in powers of calendar years, the next may be below rounding level
# and yet not null. It is the square of a size, or an eigenvalue.
FADING_BELOW = 2 * RESOLVED_ABOVE
# A null vector's misfit beside its terms, if the columns depend on each other exactly.
EXACT_MISFIT = 1 / 64
