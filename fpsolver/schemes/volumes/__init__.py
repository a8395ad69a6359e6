"""Conservative finite volumes of second order, extrapolated to cells of zero size."""
