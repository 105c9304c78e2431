"""The batches that both back ends share."""

from ...pde.accelerated.batches import Batches as Batches
