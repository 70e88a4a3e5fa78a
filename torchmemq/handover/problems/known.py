"""What a stored policy keeps of its training logs, so that new logs can be scored without the old ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmemq.core.storage.packing import tensor_text, text_tensor
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.account import Account
from torchmemq.handover.logs.layers import Layer
from torchmemq.handover.logs.sites import boxes_of

SQUARE_M = 50.0
"""A place is new if training was never in the same square of this side."""


def squares_of(drives: Drives) -> Tensor:
    """``[step]``: a number for the square that it is in. It means nothing without a fix."""
    column, row = (drives.position.nan_to_num() / SQUARE_M).floor().long().T
    return column * 2**32 + row


@dataclass
class Known:
    layer: Layer
    silence_s: float
    digests: Tensor
    """Of the content of each training drive."""
    cell_boxes: Tensor
    """Where each of training's cells was heard, as ``boxes_of`` gives it."""
    squares: Tensor

    @classmethod
    def of(cls, account: Account, training: Drives, cell_count: int) -> "Known":
        """``training`` is as a rule gets it, and has training's cells first."""
        digests = [account.digests[name] for name in training.drive_names if name in account.digests]
        if training.shared:
            digests = list(account.digests.values())
        boxes = boxes_of(training, degrees=account.degrees)[:cell_count]
        squares = squares_of(training)[~training.position[:, 0].isnan()].unique()
        return cls(account.layer, account.silence_s, torch.tensor(digests, dtype=torch.long), boxes, squares)

    def joined(self, new: "Known") -> "Known":
        """``new`` has these cells first."""
        old_boxes = torch.cat([self.cell_boxes, torch.zeros_like(new.cell_boxes[len(self.cell_boxes) :])])
        both = torch.stack([old_boxes, new.cell_boxes])
        both = torch.where(both.flatten(2).any(2)[..., None, None], both, both.flip(0))
        boxes = torch.stack([both[:, :, 0].amin(0), both[:, :, 1].amax(0)], dim=1)
        squares = torch.cat([self.squares, new.squares]).unique()
        return Known(self.layer, self.silence_s, torch.cat([self.digests, new.digests]), boxes, squares)

    def tensors(self) -> dict[str, Tensor]:
        return {
            "layer": text_tensor(list(self.layer)),
            "silence_s": torch.tensor([self.silence_s], dtype=torch.float64),
            "drive_digests": self.digests,
            "cell_boxes": self.cell_boxes,
            "squares": self.squares,
        }

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "Known | None":
        """``None`` for a policy of a simulated city, or of an earlier release."""
        if "layer" not in tensors:
            return None
        layer, silence_s = Layer(*tensor_text(tensors["layer"])), float(tensors["silence_s"])
        return cls(layer, silence_s, tensors["drive_digests"], tensors["cell_boxes"], tensors["squares"])
