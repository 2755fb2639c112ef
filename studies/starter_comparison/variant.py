"""Your own variant of a method."""


def student(rng, shape):
    """Replace this with your own distribution for the random perturbations of the method "paper".

    It must return an array of the given shape, and take all its random numbers from `rng`.
    This example is Student's t, which has heavier tails than the usual Gaussian.
    """
    return rng.standard_t(3, shape)
