"""pyarrow imports pandas wherever it can, which takes longer than decoding a small file."""


class WithoutPandas:
    """For `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
