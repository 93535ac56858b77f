"""The network of hmm/network.py in torch, with its optimiser."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch.nn import functional

from kikitori.base.arrays import Array
from kikitori.hmm.network import Layer
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.train.networks.examples import Example

_SHAPES = ((5, 1), (3, 1), (3, 2))  # taps and dilation of each convolution
_DROPOUT, _INPUT_DROPOUT, _WEIGHT_DECAY = 0.25, 0.2, 0.05
_MASK_ROWS = 4096


class Learner:
    """Outputs are numbered as in an `Example`, and 0 is CTC's blank. `mean` and `spread` are those of the inputs.

    An output is the sum of a term for its phone and one for starting a word or not, so that all phones learn from each.
    """

    def __init__(self, mean: Array, spread: Array, width: int, phones: int, seed: int) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self._mean, self._spread = mean.astype(np.float32), spread.astype(np.float32)
        sizes = [(len(mean), width), *((taps * width, width) for taps, _ in _SHAPES), (width, phones + 2)]
        self._layers = torch.nn.ModuleList(torch.nn.Linear(*size) for size in sizes)
        terms = np.hstack([np.repeat(np.eye(phones), 2, axis=0), np.tile(np.eye(2), (phones, 1))])
        terms[SILENCE_ID, phones:] = 0
        self._terms = torch.from_numpy(terms).float()
        self._optimiser = torch.optim.AdamW(self._layers.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
        # Drawing masks anew would take a third of the time, so each step takes rows of these.
        self._masks = (torch.rand(_MASK_ROWS, width) > _DROPOUT) / (1 - _DROPOUT)
        self._input_masks = (torch.rand(_MASK_ROWS, len(mean)) > _INPUT_DROPOUT) / (1 - _INPUT_DROPOUT)

    def learn(self, batch: Sequence[Example], rate: float, random: np.random.Generator) -> tuple[float, Array]:
        """One step. Returns the loss, and the outputs' posteriors, both summed over the rows."""
        rows = (np.concatenate([example.rows for example in batch]) - self._mean) / self._spread
        rows[np.concatenate([example.masked for example in batch])] = 0
        lengths = [len(example.rows) for example in batch]
        outputs = self.outputs(rows, random).log_softmax(dim=1)
        loss = functional.ctc_loss(
            torch.nn.utils.rnn.pad_sequence(list(outputs.split(lengths))),
            torch.from_numpy(np.concatenate([example.outputs for example in batch])).long(),
            lengths,
            [len(example.outputs) for example in batch],
            blank=SILENCE_ID,
            reduction="sum",
            zero_infinity=True,  # speech may be too fast for one phone in each row
        )
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.zero_grad()
        (loss / len(rows)).backward()
        self._optimiser.step()
        return loss.item(), outputs.detach().exp().sum(dim=0).numpy()

    def outputs(self, rows: Array, random: np.random.Generator | None = None) -> torch.Tensor:
        """For standardised rows. With `random` there is dropout."""

        def dropped(values: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
            return values * masks[torch.from_numpy(random.integers(_MASK_ROWS, size=len(values)))] if random else values

        first, *convolutions, last = self._layers
        hidden = first(dropped(torch.from_numpy(rows.astype(np.float32, copy=False)), self._input_masks))
        for layer, (taps, dilation) in zip(convolutions, _SHAPES, strict=True):
            reach = dilation * (taps // 2)
            padded = functional.pad(functional.layer_norm(hidden, hidden.shape[1:]), (0, 0, reach, reach))
            spliced = torch.cat([padded[tap * dilation :][: len(hidden)] for tap in range(taps)], dim=1)
            hidden = hidden + dropped(functional.gelu(layer(spliced)), self._masks)
        return last(functional.layer_norm(hidden, hidden.shape[1:])) @ self._terms.T

    def as_arrays(self) -> tuple[Array, tuple[Layer, ...], Array]:
        """The first layer as [A b] on inputs as they come; the convolutions; and the last layer as [A b]."""
        first, *convolutions, last = (
            (layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in self._layers
        )
        scaled = first[0] / self._spread
        layers = tuple(
            Layer(np.ascontiguousarray(weights.T).reshape(taps, -1, len(biases)), biases.copy(), dilation)
            for (weights, biases), (taps, dilation) in zip(convolutions, _SHAPES, strict=True)
        )
        return (
            np.column_stack([scaled, first[1] - scaled @ self._mean]),
            layers,
            self._terms.numpy() @ np.column_stack(last),
        )

    def state(self) -> dict[str, Array]:
        """All that `restore` needs to go on."""
        return {
            f"{number}.{name}": values.detach().numpy()
            for number, parameter in enumerate(self._layers.parameters())
            for name, values in {"values": parameter, **self._optimiser.state[parameter]}.items()
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        for number, parameter in enumerate(self._layers.parameters()):
            parts = {key.partition(".")[2]: torch.tensor(state[key]) for key in state if key.startswith(f"{number}.")}
            parameter.data = parts.pop("values")
            self._optimiser.state[parameter] = parts
