"""The steps of `lipflight commission`, which measure what lipflight otherwise only assumes."""

__all__: list[str] = []
