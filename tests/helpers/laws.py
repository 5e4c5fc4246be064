"""Hypothesis strategies for source-count laws, and x_m from mpmath."""

import mpmath
from hypothesis import strategies as st


def indices_between(low, high):
    whole = st.integers(int(low) - 1, int(high) + 1).map(float)
    near = st.builds(
        lambda n, sign, power: n + sign * 10.0**power,
        whole,
        st.sampled_from([-1, 1]),
        st.integers(-14, -1),
    )
    return st.one_of(st.floats(low, high), whole, near, st.floats(-1, 4)).filter(
        lambda n: low <= n <= high
    )


def log_uniform(low, high):
    return st.floats(0, 1).map(lambda unit: low * (high / low) ** unit)


@st.composite
def laws(draw, steepest=60.0, brightest=1 + 1e-9, faintest=2 - 1e-9, breaks=(1e-5, 1e4), most=3):
    positions = sorted(
        draw(st.lists(log_uniform(*breaks), min_size=1, max_size=most)), reverse=True
    )
    middle = [draw(indices_between(-steepest, steepest)) for _ in positions[1:]]
    return [
        draw(indices_between(brightest, steepest)),
        *middle,
        draw(indices_between(-steepest, faintest)),
    ], positions


def _segments(indices, breaks):
    """Each segment's index, ends, and the factor on S^-n.

    A nudge avoids the paper's removable poles.
    """
    indices = [mpmath.mpf(n) + mpmath.mpf(10) ** -45 for n in indices]
    edges = [mpmath.inf, *map(mpmath.mpf, breaks), mpmath.mpf(0)]
    factor = edges[1] ** indices[0]
    for i, n in enumerate(indices):
        if i:
            factor *= edges[i] ** (n - indices[i - 1])
        yield n, edges[i + 1], edges[i], factor


def _gamma_between(order, low, high):
    def lower(x):
        return (
            x**order * mpmath.exp(-x) * mpmath.hyp1f1(1, order + 1, x, maxterms=10**6) / order
            if x
            else 0
        )

    def upper(x):
        return 0 if x == mpmath.inf else mpmath.gammainc(order, x)

    return lower(high) - lower(low) if low == 0 or order > high else upper(low) - upper(high)


def exact_x(indices, breaks, m):
    """x_m, or for m = 0 the sum over m ≥ 1 as the paper has it: all sources less those with no
    photon."""
    total = 0
    for n, low, high, factor in _segments(indices, breaks):
        part = _gamma_between(m + 1 - n, low, high) / mpmath.factorial(m)
        if m == 0:
            ends = [0 if end in (0, mpmath.inf) else end ** (1 - n) for end in (low, high)]
            part = (ends[1] - ends[0]) / (1 - n) - part
        total += factor * part
    return total


def exact_log_probability(mean, norm, indices, breaks, count):
    x = [norm * exact_x(indices, breaks, m) for m in range(count + 1)]
    q = [mpmath.mpf(1)]
    for n in range(1, count + 1):
        q.append((mean * q[-1] + sum(m * x[m] * q[n - m] for m in range(1, n + 1))) / n)
    return mpmath.log(q[-1]) - mean - x[0]
