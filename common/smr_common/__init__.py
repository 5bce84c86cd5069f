"""What sites and the aggregator share. The whole package is private: any name in it may change."""

__all__: list[str] = []
