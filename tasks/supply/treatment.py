"""The blocks and the visits of a [supply] table, as core takes them."""

from trialpace.core.supply.blocks import Blocks
from trialpace.core.supply.chain import Visit
from trialpace.records.supply_settings import SupplySettings

ONLY_DEPOT = "All sites"
OTHER_DEPOT = "Other sites"


def blocks_of(settings: SupplySettings) -> Blocks:
    return Blocks(settings.slots, settings.randomization == "stratified")


def visits_of(settings: SupplySettings) -> tuple[Visit, ...]:
    """Kits for a visit too soon to order for must be on the shelf, and so count with those of day 0."""
    schedule = list(zip(settings.visit_days, settings.visit_kits, strict=True))
    soonest = max(settings.site_lead_days, 1)
    later = [
        Visit(day, kits, (1 - settings.dropout) ** (day / settings.visit_days[-1]))
        for day, kits in schedule
        if day >= soonest
    ]
    return (Visit(0, sum(kits for day, kits in schedule if day < soonest)), *later)
