"""The thresholds that several parts share, so that each judgement has one meaning."""

SIGNED = 2  # standard errors at which a difference has a sign: chance passes it once in 20 times
CLEAR = 3  # standard errors at which it is acted on: chance passes it once in 400 times
SLIGHT = 0.1  # of the tolerance: an error that adds only 1% to the mean square
UNSEEN = 3  # a sample of n paths misses an event of this chance over n once in 20 times
NOISELESS = 1e-9  # of a quantity: a smaller spread between paths is rounding, and no noise
NUDGE = 1e-6  # of a quantity's size, for a difference: far above rounding, and far below a bend
ROUNDED = 1e-12  # of a number: what the arithmetic of a long path may lose
SQUARABLE = 1e150  # a larger number would overflow in a sum of squares
