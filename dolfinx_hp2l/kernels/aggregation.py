"""The prolongation of smoothed aggregation, after Vaněk, Mandel and Brezina.

*Modes* are the vectors of least energy, as a block for each node.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists
from dolfinx_hp2l.kernels.node_rows import NodeRows, place_of, row_span
from dolfinx_hp2l.kernels.simd import advanced, entry
from dolfinx_hp2l.kernels.small_blocks import Reals, add_product, registers

Strengths = NDArray[np.float32]
# The least strength of a strong coupling, and the weight of a positive entry of a scalar matrix.
# Stretched quadrilaterals couple a quarter as much along diagonals as along their short sides.
_STRONG, _POSITIVE = 0.3, 0.01
# Sweeps alone solve for a node that couples less in all, as under a penalty or in a mass matrix.
_DOMINANT = 0.03
# The part of a mode that must be left beside the earlier ones for it to count on an aggregate.
_INDEPENDENT = 1e-9


@kernel
def measure_strengths(A: NodeRows, scales: Reals, strengths: Strengths, sums: Reals) -> None:
    """The norm of each block of the scaled matrix, against the largest off the diagonal in its row.

    `sums` gets the sum of these norms for each node.
    """
    size = len(A.height)
    for node in range(len(A.starts) - 1):
        (start, end), most, total = row_span(A, node), 1e-30, 0.0
        k = start
        while k < end:
            other, square = A.columns[np.uint64(k)], 0.0
            for i in range(size):
                for j in range(size):
                    value = entry(A.values, (k * size + i) * size + j)
                    value *= entry(scales, node * size + i) * entry(scales, other * size + j)
                    square += value * value if size > 1 else max(-value, _POSITIVE * value) ** 2
            strength = np.sqrt(square) * (other != node)
            strengths[np.uint64(k)], most, total = strength, max(most, strength), total + strength
            k = advanced(k, 1)
        sums[node] = total
        while start < end:
            strengths[np.uint64(start)] *= (total > _DOMINANT) / most
            start = advanced(start, 1)


@kernel
def aggregate(graph: Lists, strengths: Strengths, aggregates: Indices) -> int:
    """Number the aggregates of the nodes that have a neighbour, and return their count.

    `aggregates` comes with -1 throughout. Columns beyond the rows stay out.
    """
    size, count = len(graph.starts) - 1, 0
    # A node whose strong neighbours are all free takes them.
    for node in range(size):
        k, end = np.intp(graph.starts[node]), graph.starts[node + 1]
        free, strong = aggregates[node] < 0, 0
        while free and k < end:
            other = np.uint32(graph.items[np.uint64(k)])
            if strengths[np.uint64(k)] > _STRONG and other < size:
                free, strong = aggregates[other] < 0, strong + 1
            k = advanced(k, 1)
        if free and strong > 0:
            for at in range(graph.starts[node], end):
                if strengths[at] > _STRONG and graph.items[at] < size:
                    aggregates[graph.items[at]] = count
            aggregates[node], count = count, count + 1
    # The others join their strongest neighbour among those, and are marked so that none follows.
    for node in range(size):
        if aggregates[node] == -1:
            best, coupled = _STRONG, False
            for at in range(np.uint64(graph.starts[node]), np.uint64(graph.starts[node + 1])):
                other, coupled = np.uint32(graph.items[at]), coupled | (strengths[at] > 0)
                if other < size and aggregates[other] >= 0 and strengths[at] > best:
                    best, aggregates[node] = strengths[at], -2 - aggregates[other]
            # All its strong neighbours are on other ranks.
            if coupled and aggregates[node] == -1:
                aggregates[node], count = -2 - count, count + 1
    for node in range(size):
        aggregates[node] = max(aggregates[node], -2 - aggregates[node])
    return count


@kernel
def orthonormalise(nodes: Lists, modes: Reals, bases: Reals, coarse_modes: Reals) -> None:
    """Modified Gram-Schmidt on each aggregate of `nodes`, which spoils the `modes`.

    The modes times its basis are orthonormal, or zero, and those times its coarse modes are the
    modes again. Both come as zeros.
    """
    size, count = modes.shape[1:]
    for group in range(len(bases)):
        own = nodes.items[nodes.starts[group] : nodes.starts[group + 1]]
        T, R = bases[group], coarse_modes[group]
        for new in range(count):
            T[new, new], taken = 1.0, 0.0
            for old in range(new + 1):
                product = 0.0
                for node in own:
                    for i in range(size):
                        product += modes[node, i, old] * modes[node, i, new]
                if old < new:
                    R[old, new], taken, share = product, taken + product**2, product
                elif product > _INDEPENDENT**2 * taken:
                    R[new, new] = np.sqrt(product)
                    share = 1 - 1 / R[new, new]
                else:
                    share = 1.0
                for node in own:
                    for i in range(size):
                        modes[node, i, new] -= share * modes[node, i, old]
                for i in range(old + 1):
                    T[i, new] -= share * T[i, old]


@kernel
def smooth(
    A: NodeRows,
    strengths: Strengths,
    damped_inverses: Reals,
    aggregates: Indices,
    modes: Reals,
    bases: Reals,
    places: Indices,
    P: NodeRows,
) -> None:
    """Fill P with the modes on each aggregate after a step of Jacobi's method.

    A node reaches only the aggregates of its strong neighbours. The others count for its own, so P
    still spans the modes. `places`, by aggregate, comes with -1 throughout, and P with zeros.
    """
    size, count, end = len(P.height), len(P.width), np.intp(0)
    shape = P.height, P.height, P.width
    for node in range(len(A.starts) - 1):
        own, first, (start, stop) = aggregates[node], end, row_span(A, node)
        if own >= 0:
            end, k = place_of(P, own, places, first, end)[1], start
            while k < stop:
                group = aggregates[np.uint32(A.columns[np.uint64(k)])]
                reached = (strengths[np.uint64(k)] > _STRONG) & (group >= 0)
                end = place_of(P, group if reached else own, places, first, end)[1]
                k = advanced(k, 1)
            while start < stop:
                other = np.intp(A.columns[np.uint64(start)])
                group = aggregates[np.uint64(other)]
                place = max(np.intp(places[np.uint32(group if group >= 0 else own)]), first)
                add_product(shape, P.values, place, A.values, start, modes, other)
                start = advanced(start, 1)
        place = first
        while place < end:
            block = registers(P.height, P.width)
            add_product(shape, block, 0, damped_inverses, node, P.values, place)
            for i in range(size * count):
                block[i] = entry(modes, node * size * count + i) * (place == first) - block[i]
                P.values[np.uint64(place * size * count + i)] = 0
            group = P.columns[np.uint64(place)]
            add_product((P.height, P.width, P.width), P.values, place, block, 0, bases, group)
            place = advanced(place, 1)
        P.starts[node + 1] = end
