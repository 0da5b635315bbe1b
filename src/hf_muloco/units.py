"""Large numbers as people read them."""


def _scaled(value: float, units: tuple[str, ...]) -> str:
    power = 0
    while abs(value) >= 999.5 and power < len(units) - 1:
        value, power = value / 1000, power + 1
    return f"{value:.3g}{units[power]}"


def format_count(count: float) -> str:
    return _scaled(count, ("", "K", "M", "B", "T"))


def format_bytes(count: float) -> str:
    return _scaled(count, (" B", " kB", " MB", " GB", " TB", " PB"))
