"""Belief propagation on a quasi-cyclic LDPC code, with a layered schedule and exact check nodes.

Lanes run over the lifting size Z. Each column of the base graph is kept twice in a row, turned as
its last check left it, so that any cyclic shift of it is a plain load. Inside, an LLR is
ln P(0)/P(1).
"""

from typing import NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import LOG2_E, log, rough_exp2
from unfolded_bp.kernels.vector.lanes import first_lane, lanes_at_most
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, store, zeros
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import LANES, choose, magnitude, real, smaller, with_sign
from unfolded_bp.kernels.vector.threads import in_threads

_LARGEST = 20.0  # of an input, and of a message
_CERTAIN = 2 * _LARGEST
_UNDECIDED = 1e-3  # a word of erasures satisfies every check, and is no codeword for that
_EDGES_A_PIECE = 2**14


class Graph(NamedTuple):
    """A code as the kernel reads it. Places are in the array of posteriors."""

    lifting: int
    rows: Array  # each row's first edge, and then the number of edges
    column: Array  # for each edge: where its column starts
    in_pass: Array  # where its bits start, when its row's turn comes
    after_pass: Array  # and where they start between two passes
    blank: Array  # the posteriors before anything is received
    places: Array  # of each bit of the code


def graph_of(rows: Array, columns: Array, shifts: Array, lifting: int, known_zeros: range) -> Graph:
    """From the edges of a base graph, row after row."""
    turns, steps = np.zeros(columns.max() + 1, np.int64), np.zeros_like(shifts)
    for _ in range(2):  # the second pass starts with each column turned as the first left it
        for edge, (column, shift) in enumerate(zip(columns, shifts, strict=True)):
            steps[edge], turns[column] = (shift - turns[column]) % lifting, shift
    width = 2 * (lifting + -lifting % LANES)
    starts, after_pass = columns * width, (shifts - turns[columns]) % lifting
    column, bit = np.divmod(np.arange(len(turns) * lifting), lifting)
    places = column * width + (bit - turns[column]) % lifting
    blank = np.zeros(len(turns) * width, np.float32)
    known = places[known_zeros.start : known_zeros.stop]
    blank[known] = blank[known + lifting] = _CERTAIN
    firsts = np.searchsorted(rows, np.arange(rows[-1] + 2))
    return Graph(lifting, firsts, starts, starts + steps, starts + after_pass, blank, places)


def decode(llr: Array, graph: Graph, sent: Array, wanted: Array, passes: int) -> Array:
    """Posterior ln P(1)/P(0) of the bits `wanted`, given `[words, len(sent)]` of the bits `sent`.

    A word stops once it satisfies every check, and its bits are then reported as certain.
    """
    posterior = np.empty((len(llr), len(wanted)), np.float32)
    inputs, outputs = graph.places[sent], graph.places[wanted]
    in_threads(
        lambda words: _decode(llr[words], graph, inputs, outputs, passes, posterior[words]),
        len(llr),
        least=max(1, _EDGES_A_PIECE // (len(graph.column) * graph.lifting)),
    )
    return posterior


@kernel
def _decode(
    llr: Array, graph: Graph, inputs: Array, outputs: Array, passes: int, out: Array
) -> None:
    edges = len(graph.column)
    posterior, messages = zeros(HEAP, len(graph.blank)), zeros(HEAP, edges, graph.lifting)
    kept = zeros(HEAP, edges, 3 * LANES)
    for word in range(len(llr)):
        for j in range(0, len(posterior), LANES):
            store(load(graph.blank, j), posterior, j)
        for bit, place in enumerate(inputs):
            value = -max(min(llr[word, bit], _LARGEST), -_LARGEST)
            posterior[place] = posterior[place + graph.lifting] = value
        is_codeword = False
        for done in range(passes):
            for row in range(len(graph.rows) - 1):
                _update_row(posterior, messages, kept, graph, row, done > 0)
            is_codeword = _satisfies_all(posterior, graph)
            if is_codeword:
                break
        for bit, place in enumerate(outputs):
            value = -posterior[place]
            out[word, bit] = np.copysign(_CERTAIN, value) if is_codeword else value


@helper
def _update_row(
    posterior: Array, messages: Array, kept: Array, graph: Graph, row: int, has_sent: bool
) -> None:
    """A check's parity is odd with the odds `odd / even`, which take on a bit by two products."""
    first, stop, width = graph.rows[row], graph.rows[row + 1], messages.shape[1]
    for edge in range(first, stop):
        for j in range(0, width, LANES):
            heard = load(posterior, graph.in_pass[edge] + j)
            store(heard - load(messages, edge, j) if has_sent else heard, messages, edge, j)
    # Backwards, so that the second copy of a column overwrites the lanes that run past the first.
    for j in range(width - LANES, -1, -LANES):
        odd, even, sign = real(0), real(1), real(1)
        for edge in range(first, stop):
            heard = load(messages, edge, j)
            odds = rough_exp2(smaller(magnitude(heard), _LARGEST) * -LOG2_E)
            store(odds, kept, edge - first, 0)
            store(odd, kept, edge - first, LANES)
            store(even, kept, edge - first, 2 * LANES)
            odd, even = odd + even * odds, even + odd * odds
            sign = with_sign(1, sign * heard)
        odd, even = real(0), real(1)
        for edge in range(stop - 1, first - 1, -1):
            heard, odds = load(messages, edge, j), load(kept, edge - first, 0)
            odd_before = load(kept, edge - first, LANES)
            even_before = load(kept, edge - first, 2 * LANES)
            ratio = (even * even_before + odd * odd_before) / (
                odd * even_before + even * odd_before
            )
            message = with_sign(log(ratio), sign * heard)
            store(message, messages, edge, j)
            store(heard + message, posterior, graph.column[edge] + j)
            store(heard + message, posterior, graph.column[edge] + graph.lifting + j)
            odd, even = odd + even * odds, even + odd * odds


@helper
def _satisfies_all(posterior: Array, graph: Graph) -> bool:
    for row in range(len(graph.rows) - 1):
        for j in range(0, graph.lifting, LANES):
            sign = real(1)
            for edge in range(graph.rows[row], graph.rows[row + 1]):
                llr = load(posterior, graph.after_pass[edge] + j)
                sign *= choose(magnitude(llr) - _UNDECIDED, with_sign(1, llr), 0)
            if first_lane(lanes_at_most(sign, 0)) < min(LANES, graph.lifting - j):
                return False
    return True
