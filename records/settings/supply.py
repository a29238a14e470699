"""Defines the [supply] table, which a plan and a study share."""

from itertools import pairwise
from math import gcd
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from trialpace.records.base import Record

MOST_ARMS = 8
LARGEST_BLOCK = 120
LONGEST_RESUPPLY_DAYS = 730

Randomization = Literal["stratified", "unstratified"]
LeadDays = Annotated[int, Field(ge=0, le=365)]
ResupplyDays = Annotated[int, Field(ge=1, le=LONGEST_RESUPPLY_DAYS)]
Price = Annotated[float, Field(ge=0, le=1e12)]
Kits = Annotated[int, Field(ge=1, le=100)]


class DepotSettings(Record):
    """One [supply.depots.NAME] table. What it leaves out comes from [supply]."""

    countries: tuple[str, ...] = ()
    lead_days: LeadDays | None = None
    resupply_days: ResupplyDays | None = None


class SupplySettings(Record, use_attribute_docstrings=True):
    arms: int | None = Field(default=None, ge=2, le=MOST_ARMS)
    ratio: tuple[Annotated[int, Field(ge=1)], ...] = ()
    """Equal by default."""
    block_size: int | None = Field(default=None, ge=2, le=LARGEST_BLOCK)
    """By default the least that holds the ratio, but 4 for 1:1."""
    randomization: Randomization = "stratified"
    risk: float = Field(default=0.05, ge=0.0001, le=0.5)
    """The chance that any subject finds the right kit missing."""
    resupply_days: ResupplyDays = 30
    depot_lead_days: LeadDays = 30
    site_lead_days: int = Field(default=3, ge=0, le=60)
    visit_days: tuple[Annotated[int, Field(ge=0, le=3653)], ...] = Field(default=(0,), max_length=120)
    kits_per_visit: Kits | tuple[Kits, ...] = 1
    dropout: float = Field(default=0, ge=0, lt=1)
    """The share of subjects who leave before the last visit, at a steady rate."""
    shelf_life_days: int | None = Field(default=None, ge=1)
    kit_cost: Price | None = None
    shipment_cost: Price | None = None
    """From the central store to a depot."""
    site_shipment_cost: Price | None = None
    """By default the same."""
    depots: dict[str, DepotSettings] = Field(default_factory=dict)
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By name, the keys of this table that each one changes."""

    @property
    def shares(self) -> tuple[int, ...]:
        """Gives the ratio in its lowest terms."""
        ratio = self.ratio or (1,) * (self.arms or 0)
        return tuple(part // gcd(*ratio) for part in ratio)

    @property
    def slots(self) -> tuple[int, ...]:
        """Gives each arm's places in a block."""
        whole = sum(self.shares)
        size = self.block_size or (4 if whole == 2 else whole)
        return tuple(part * size // whole for part in self.shares)

    @property
    def visit_kits(self) -> tuple[int, ...]:
        kits = self.kits_per_visit
        return (kits,) * len(self.visit_days) if isinstance(kits, int) else kits

    @property
    def has_costs(self) -> bool:
        return any(cost is not None for cost in (self.kit_cost, self.shipment_cost, self.site_shipment_cost))

    def depot_days(self, name: str) -> tuple[int, int]:
        """Gives a depot's lead time, and its resupply period."""
        own = self.depots.get(name, DepotSettings())
        lead = self.depot_lead_days if own.lead_days is None else own.lead_days
        return lead, own.resupply_days or self.resupply_days

    @model_validator(mode="after")
    def _has_whole_blocks(self) -> Self:
        if not self.arms and not self.ratio:
            raise ValueError("arms is missing. Add the number of arms, as arms = 2")
        if self.arms and self.ratio and len(self.ratio) != self.arms:
            raise ValueError(f"arms is {self.arms}, but ratio lists {len(self.ratio)}. Give one part an arm")
        if not 2 <= len(self.shares) <= MOST_ARMS:
            raise ValueError(f"ratio must have a part for each of 2 to {MOST_ARMS} arms, such as [2, 1]")
        whole, shown = sum(self.shares), ":".join(map(str, self.shares))
        if whole > LARGEST_BLOCK:
            raise ValueError(f"the ratio {shown} needs blocks of over {LARGEST_BLOCK}. Round it")
        if self.block_size and self.block_size % whole:
            raise ValueError(
                f"a block_size of {self.block_size} cannot hold the arms in the ratio {shown}. "
                f"Use a multiple of {whole}"
            )
        return self

    @model_validator(mode="after")
    def _has_a_schedule(self) -> Self:
        days = self.visit_days
        if days[:1] != (0,) or any(first >= second for first, second in pairwise(days)):
            raise ValueError("visit_days must rise from 0, the day of randomization, as in [0, 28, 56]")
        if len(self.visit_kits) != len(days):
            raise ValueError(
                f"kits_per_visit lists {len(self.visit_kits)} visits, but visit_days {len(days)}. "
                "Give one number for each visit, or one for all"
            )
        if self.dropout and len(days) == 1:
            raise ValueError("dropout bears only on later visits. Add visit_days, or remove dropout")
        return self
