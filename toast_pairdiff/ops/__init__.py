"""The TOAST operators."""

__all__: list[str] = []
