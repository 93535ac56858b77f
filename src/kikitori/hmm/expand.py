"""From a graph of phones to a graph of HMM states, with context across words.

A phone's HMM can be placed only when the phones to its right are known, so it comes `delay` phones late. A state of
the result that is not inside an HMM, a junction, stands for a state of the phone graph and the last few phones.
The arcs that leave a junction all place the same phone, and they share states as far as their pdfs agree.

In the phone graph a word label follows the word's last phone. In the result it comes just before that phone.
"""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.hmm.graph import EPSILON, ArcList, Graph, add_arc, finish_graph, new_arc_list
from kikitori.hmm.hashing import new_table, set_default
from kikitori.hmm.topology import OUTSIDE, Topology
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, PDF_CLASS, POSITION, Tree, context_width, find_pdf
from kikitori.kernels.compiled import hot_kernel, inline_kernel, kernel, loop_body
from kikitori.lang.lexicon import NO_WORD, POSITIONS, SILENCE_ID

# A window is phone tokens + 1, packed into an integer with the newest lowest; 0 is a blank.
_WINDOW_BITS = 60
_END = -1  # the phone-graph state after the last phone


class HmmSet(NamedTuple):
    """What a graph needs of a model."""

    topology: Topology
    tree: Tree
    width: int
    transition_costs: Array


def check_phone_count(count: int, width: int) -> None:
    if count > (limit := (1 << _WINDOW_BITS // max(width, 3)) // POSITIONS - 1):
        raise KikitoriError(
            f"The lexicon has {count:,} different phones, and a context of {width} allows {limit:,}. "
            "Lower tree.context, or use fewer phones."
        )


def hmm_set(topology: Topology, tree: Tree, transition_scale: float = 1.0) -> HmmSet:
    check_phone_count(len(tree.roots), width := context_width(tree))
    return HmmSet(topology, tree, width, -transition_scale * np.log(topology.probabilities))


def expand(phones: Graph, hmms: HmmSet) -> Graph:
    junctions = len(phones.arcs) * (2 if hmms.width < 5 else 4) + 16
    arcs = junctions * 3 * len(hmms.topology.sources) // (len(hmms.topology.state_offsets) - 1)
    while True:
        graph, needed_junctions, needed_arcs = _expand(phones, hmms, junctions, arcs)
        if needed_junctions > junctions:
            junctions *= 2
        elif needed_arcs > arcs:
            arcs = needed_arcs
        else:
            return graph


class _Junctions(NamedTuple):
    table: Array
    queue: Array  # rows of (state of the result, state of the phone graph, window, word held back)
    counts: Array  # junctions, states


class _Moves(NamedTuple):
    """The ways out of one junction that place a phone."""

    targets: Array
    costs: Array
    words: Array
    pdfs: Array  # (moves, states of the phone)
    order: Array


@kernel
def _expand(phones: Graph, hmms: HmmSet, junction_limit: int, arc_limit: int) -> tuple[Graph, int, int]:
    """The graph, or `phones` if a limit was passed; and the junctions and arcs needed so far."""
    widest, longest = 2, 1
    for s in range(len(phones.states) - 1):
        widest = max(widest, phones.states[s + 1]["first"] - phones.states[s]["first"] + 1)
    for p in range(len(hmms.topology.state_offsets) - 1):
        longest = max(longest, hmms.topology.state_offsets[p + 1] - hmms.topology.state_offsets[p])
    room = junction_limit + widest
    junctions = _Junctions(new_table(room), np.empty((room, 4), np.int64), np.zeros(2, np.int64))
    integers = np.empty((3, widest), np.int64)
    moves = _Moves(integers[0], np.empty(widest), integers[1], np.empty((widest, longest), np.int64), integers[2])
    found = new_arc_list(arc_limit)
    context = np.zeros(CONTEXT_COLUMNS, np.int64)
    nodes = np.empty(longest, np.int64)
    potentials = np.empty(longest)

    _junction(junctions, phones.start, 0, NO_WORD)
    done = 0
    while done < junctions.counts[0] <= junction_limit:
        token, count = _collect_moves(phones, hmms, junctions, done, moves, context, found)
        if count:
            _sort_moves(moves, count)
            _place_phone(
                hmms, junctions.queue[done, 0], token, moves, count, junctions.counts, nodes, potentials, found
            )
        done += 1
    if junctions.counts[0] > junction_limit or found.size[0] > arc_limit:
        return phones, junctions.counts[0], found.size[0]
    finals = np.full(junctions.counts[1], np.inf, np.float32)
    for j in range(done):
        if junctions.queue[j, 1] == _END and junctions.queue[j, 2] == 0:
            finals[junctions.queue[j, 0]] = 0
    return finish_graph(found, finals, np.int64(0)), done, found.size[0]  # type: ignore[arg-type]


@loop_body
def _junction(junctions: _Junctions, state: int, window: int, word: int) -> int:
    counts = junctions.counts
    index = set_default(junctions.table, (word << 32) + state, window, counts[1])
    if index == counts[1]:
        row = junctions.queue[counts[0]]
        row[0], row[1], row[2], row[3] = index, state, window, word
        counts[0] += 1
        counts[1] += 1
    return index


@inline_kernel
def _bits(width: int) -> int:
    """Of each token in a window."""
    return _WINDOW_BITS // max(width, 3)


@inline_kernel
def _slot(window: int, age: int, bits: int) -> int:
    return (window >> (bits * age)) & ((1 << bits) - 1)


@hot_kernel
def _remembered(window: int, width: int, delay: int) -> int:
    """Keep the phones that are not placed yet, and of the earlier ones only what the tree can ask about."""
    bits = _bits(width)
    kept = window & ((1 << (bits * delay)) - 1)
    if kept:
        for age in range(delay, delay + width // 2):
            phone = max(_slot(window, age, bits) - 1, 0) // POSITIONS
            if phone != SILENCE_ID:
                kept |= (phone * POSITIONS + 1) << (bits * age)
    return kept


@loop_body
def _collect_moves(
    phones: Graph, hmms: HmmSet, junctions: _Junctions, index: int, moves: _Moves, context: Array, found: ArcList
) -> tuple[int, int]:
    """Add the junction's arcs that place nothing, and put the others in `moves`. Returns the token and their count."""
    queue = junctions.queue
    source, state, window, held = queue[index, 0], queue[index, 1], queue[index, 2], queue[index, 3]
    delay, bits = max(hmms.width // 2, 1), _bits(hmms.width)
    token = _slot(window, delay - 1, bits) - 1
    # Nothing after a pause or the end can matter, so blanks push the waiting phones out at once.
    flushing = window != 0 and (state == _END or max(_slot(window, 0, bits) - 1, 0) // POSITIONS == SILENCE_ID)
    if state == _END and not flushing:
        return token, 0
    first, last = (0, 0) if flushing else (phones.states[state]["first"], phones.states[state + 1]["first"])
    count = 0
    for a in range(first, last + 1):
        if a < last:
            arc = phones.arcs[a]
            target, incoming, cost = arc["target"], arc["pdf"] + 1, arc["cost"]
            if arc["pdf"] == EPSILON:
                now, later = (arc["word"], NO_WORD) if delay == 1 else (NO_WORD, max(arc["word"], held))
                add_arc(found, source, _junction(junctions, target, window, later), EPSILON, cost, EPSILON, now)
                continue
        else:
            target, incoming, cost = (state, 0, 0.0) if flushing else (_END, 0, phones.states[state]["final"])
            if cost == np.inf:
                break
        shifted = (window << bits) | incoming
        junction = _junction(junctions, target, _remembered(shifted, hmms.width, delay), NO_WORD)
        if token < 0:
            add_arc(found, source, junction, EPSILON, cost, EPSILON, held)
            continue
        for offset in range(-(hmms.width // 2), hmms.width // 2 + 1):
            context[CENTRE + offset] = max(_slot(shifted, delay - offset, bits) - 1, 0) // POSITIONS
        context[POSITION] = token % POSITIONS
        first_state = hmms.topology.state_offsets[token // POSITIONS]
        states = hmms.topology.state_offsets[token // POSITIONS + 1] - first_state
        for i in range(moves.pdfs.shape[1]):
            context[PDF_CLASS] = hmms.topology.pdf_classes[first_state + min(i, states - 1)]
            moves.pdfs[count, i] = find_pdf(hmms.tree, context) if i < states else 0
        moves.targets[count], moves.costs[count], moves.words[count] = junction, cost, held
        count += 1
    return token, count


@inline_kernel
def _agreement(pdfs: Array, a: int, b: int) -> int:
    """The number of leading states for which moves a and b have the same pdf."""
    same = 0
    while same < pdfs.shape[1] and pdfs[a, same] == pdfs[b, same]:
        same += 1
    return same


@loop_body
def _sort_moves(moves: _Moves, count: int) -> None:
    """Order by pdf sequence. Insertion suits the few dozen arcs of a state in a determinised graph."""
    for move in range(count):
        place = move
        while place:
            other = moves.order[place - 1]
            same = _agreement(moves.pdfs, other, move)
            if same == moves.pdfs.shape[1] or moves.pdfs[other, same] < moves.pdfs[move, same]:
                break
            moves.order[place] = other
            place -= 1
        moves.order[place] = move


@loop_body
def _place_phone(
    hmms: HmmSet,
    source: int,
    token: int,
    moves: _Moves,
    count: int,
    counts: Array,
    nodes: Array,
    potentials: Array,
    found: ArcList,
) -> None:
    """Add the HMMs of the sorted moves as a prefix tree, with each cost paid as early as it is certain."""
    topology, phone = hmms.topology, token // POSITIONS
    first_state = topology.state_offsets[phone]
    states = topology.state_offsets[phone + 1] - first_state
    first, last = topology.transition_offsets[phone], topology.transition_offsets[phone + 1]
    goes_back = False  # then a shared state could be re-entered from the wrong branch: share all or nothing
    for t in range(first, last):
        goes_back |= OUTSIDE < topology.targets[t] < topology.sources[t]

    for rank in range(count):
        move = moves.order[rank]
        shared = min(_agreement(moves.pdfs, moves.order[rank - 1], move), states) if rank else 0
        if goes_back and shared < states:
            shared = 0
        for i in range(shared, states):
            nodes[i] = counts[1]
            counts[1] += 1
            potentials[i] = moves.costs[move]
            for later in range(rank + 1, count):
                if _agreement(moves.pdfs, moves.order[later], move) < (states if goes_back else i + 1):
                    break
                potentials[i] = min(potentials[i], moves.costs[moves.order[later]])
        for t in range(first, last):
            i, j = topology.sources[t] - first_state, topology.targets[t] - first_state
            origin, paid = (source, 0.0) if topology.sources[t] == OUTSIDE else (nodes[i], potentials[i])
            if topology.targets[t] == OUTSIDE:
                cost = hmms.transition_costs[t] + (moves.costs[move] - paid)
                add_arc(found, origin, moves.targets[move], EPSILON, cost, EPSILON, moves.words[move])
            elif j >= shared:
                cost = hmms.transition_costs[t] + (potentials[j] - paid)
                add_arc(found, origin, nodes[j], moves.pdfs[move, j], cost, t * POSITIONS + token % POSITIONS, NO_WORD)
