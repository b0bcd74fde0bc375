from tests.kernel.conftest import _as_root, build, start  # noqa: F401
