"""Adds each order's total, and drops small orders."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from mullion import Reject, Transform


@dataclass
class Options:
    """What the pipeline file may set."""

    minimum: Annotated[float, "Orders with a smaller total are dropped."] = 0.0


@dataclass
class Order:
    """The columns that it reads."""

    price: float
    quantity: int


@dataclass
class Priced:
    """The columns that it adds."""

    total: float


class Pricing(Transform[Order, Priced]):
    settings: ClassVar[Options]

    def apply(self, order: Order) -> Priced | None:
        if order.quantity < 0:
            # The row becomes a dead letter with this reason.
            raise Reject("the quantity is negative")
        total = order.price * order.quantity
        return Priced(total) if total >= self.settings.minimum else None
