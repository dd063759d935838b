"""The revenue of each key and window."""

from dataclasses import dataclass
from typing import Self

from mullion import Aggregate, Group


@dataclass
class Order:
    """The columns that it reads."""

    price: float
    quantity: int


@dataclass
class Takings:
    """The columns that it writes."""

    revenue: float
    orders: int


@dataclass
class Total(Aggregate[Order, Takings]):
    """What the host stores for each key and window."""

    revenue: float = 0.0
    orders: int = 0

    def add(self, order: Order) -> None:
        self.revenue += order.price * order.quantity
        self.orders += 1

    # The host may add a window's rows in parts, and merge those later.
    def merge(self, other: Self) -> None:
        self.revenue += other.revenue
        self.orders += other.orders

    def finish(self, window: Group) -> Takings:
        return Takings(self.revenue, self.orders)
