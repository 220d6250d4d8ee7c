"""Find plugins by entry point, and import one only when it is asked for."""

import inspect
import os
import warnings
from functools import cache
from importlib import metadata

from treeilqr.backend.contract import CONTRACT_VERSION, Backend, BackendError

GROUP = "treeilqr.backends"
_EXTRAS = {"numba": "numba", "jax": "jax"}


def parse_config(config: str) -> tuple[str, dict[str, str]]:
    """Split `name[:key=value,...]`."""
    name, _, rest = config.partition(":")
    settings: dict[str, str] = {}
    for item in filter(str.strip, rest.split(",")):
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value or key.lower() in settings:
            raise BackendError(
                f"backend must look like 'name' or 'name:key=value,key=value', each key once, got {config!r}"
            )
        settings[key.lower()] = value
    return name.strip().lower(), settings


def load_backend(config: str | Backend = "auto") -> Backend:
    """The backend that a config string names. One that is named is never swapped for another."""
    if isinstance(config, Backend):
        return config
    if not isinstance(config, str):
        raise TypeError(f"backend must be a config string such as 'numba:threads=1', got {config!r}")
    name, settings = parse_config(config)
    if name == "auto":
        name, preset = parse_config(os.environ.get("TREEILQR_BACKEND", "").strip() or "auto")
        settings = preset | settings
    return _create(_fastest_installed() if name == "auto" else name, settings)


def backend_report() -> dict[str, str | None]:
    """Each installed plugin's name, with the reason why it cannot run here, or `None` if it can."""
    report: dict[str, str | None] = {}
    for name in sorted(_entry_points()):
        try:
            _create(name, {})
            report[name] = None
        except BackendError as error:
            report[name] = str(error)
    return report


@cache
def _entry_points() -> dict[str, list[metadata.EntryPoint]]:
    found: dict[str, list[metadata.EntryPoint]] = {}
    for entry in metadata.entry_points(group=GROUP):
        found.setdefault(entry.name.lower(), []).append(entry)
    return found


def _fastest_installed() -> str:
    try:
        _plugin_class("numba")
    except BackendError as error:
        cause = error.__cause__
        if not (isinstance(cause, ModuleNotFoundError) and cause.name in ("numba", "llvmlite")):
            warnings.warn(f"falling back on the slow NumPy backend, because {error}", stacklevel=4)
        return "numpy"
    return "numba"


def _create(name: str, settings: dict[str, str]) -> Backend:
    plugin = _plugin_class(name)
    signature = inspect.signature(plugin)
    try:
        signature.bind(**settings)
    except TypeError:
        allowed = ", ".join(signature.parameters)
        raise BackendError(f"backend {name!r} takes the keys {allowed}; got {', '.join(settings)}") from None
    try:
        backend = plugin(**settings)
    except Exception as error:  # a plugin may fail in any way, and must not take the others with it
        raise BackendError(f"backend {name!r} cannot start: {error}") from error
    backend.name = name
    backend.config = name + (":" if settings else "") + ",".join(map("=".join, settings.items()))
    return backend


def _plugin_class(name: str) -> type[Backend]:
    entries = _entry_points().get(name)
    if not entries:
        raise BackendError(
            f"backend {name!r} is not installed. Choose from auto, {', '.join(sorted(_entry_points()))}, "
            "or install the package that provides it."
        )
    packages = [entry.dist.name if entry.dist else entry.value for entry in entries]
    if len(entries) > 1:
        raise BackendError(
            f"backend {name!r} is provided by more than one package: {', '.join(sorted(packages))}. "
            "Uninstall all but one."
        )
    try:
        plugin = entries[0].load()
    except Exception as error:
        remedy = f"Reinstall or uninstall the package {packages[0]}."
        if isinstance(error, ImportError) and name in _EXTRAS:
            remedy = f'Install the extra: pip install "treeilqr[{_EXTRAS[name]}]" (".[{_EXTRAS[name]}]" in a clone).'
        raise BackendError(
            f"backend {name!r} cannot be imported ({type(error).__name__}: {error}). {remedy}"
        ) from error
    if not (isinstance(plugin, type) and issubclass(plugin, Backend)):
        raise BackendError(
            f"backend {name!r} is broken: {entries[0].value} is not a subclass of treeilqr.backend.Backend. "
            f"Upgrade or uninstall the package {packages[0]}."
        )
    version = getattr(plugin, "contract_version", None)
    if version not in range(1, CONTRACT_VERSION + 1):
        raise BackendError(
            f"backend {name!r} declares contract_version {version}, and this treeilqr supports up to "
            f"{CONTRACT_VERSION}. Upgrade treeilqr or the package {packages[0]}."
        )
    return plugin
