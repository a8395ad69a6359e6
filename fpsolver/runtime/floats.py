"""The ends of the range of 64-bit numbers, which a CPU flushes to zero below 2e-308."""

# The largest number is e⁷⁰⁹, and intermediate results need some room above τ.
LARGEST_LOG_TAU = 650
# Higher barriers are solved in logarithms if possible. This leaves room for τ's prefactor.
DEEP_LOG_TAU = 550
# Added under a logarithm or a division, it keeps the result finite and changes no other value.
TINY = 1e-300
# Below this, terms of a sum may already have been flushed, so a value has no relative accuracy.
SMALLEST_ACCURATE = 1e-290
# A rate that stands for none. It can still be divided by, and multiplied with, a real rate.
NEGLIGIBLE_RATE = 1e-200
