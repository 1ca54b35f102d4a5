"""Writes api.md from the docstrings."""

import inspect
import re
from pathlib import Path
from typing import Any

import optax_vr as vr
import optax_vr.flax

MODULES = {
    "vr": vr,
    **{f"vr.{m}": getattr(vr, m) for m in ("linear", "losses", "datasets", "plots")},
    "optax_vr.flax": optax_vr.flax,
}
LAZY = {"vr.linear": ["Classifier", "Regressor", "ClassifierCV", "RegressorCV"]}
INTRO = """# API reference

Made from the docstrings by `make docs`. The examples run as tests, with `import optax_vr as vr`,
`jax.numpy as jnp`, `numpy as np` and `optax`."""


def signature(function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    )


def markdown(docstring: str) -> str:
    """Turns Google-style sections into lists and code blocks."""
    text, *sections = re.split(r"^(Args|Attributes|Returns|Examples):\n", docstring, flags=re.M)
    parts = [text.strip()]
    for name, body in zip(sections[::2], map(inspect.cleandoc, ("\n" + s for s in sections[1::2]))):
        if name == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif name == "Returns":
            parts.append(f"Returns: {body}")
        else:
            parts += [f"{name}:", re.sub(r"^(\w+):", r"- `\1`:", body, flags=re.M)]
    return "\n\n".join(parts)


def entry(name: str, thing: Any, level: str = "###") -> list[str]:
    parts = [f"{level} `{name}`"]
    if inspect.isfunction(thing) or hasattr(thing, "get_params"):
        parts.append(f"`{name}{signature(thing)}`")
    parts.append(markdown(inspect.cleandoc(thing.__doc__)))
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        value = getattr(value, "__func__", getattr(value, "fget", value))
        own = inspect.isfunction(value) and value.__module__.startswith("optax_vr")
        if own and value.__doc__ and not member.startswith("_"):
            call = (
                ""
                if isinstance(vars(thing)[member], property)
                else signature(getattr(thing, member))
            )
            parts.append(f"`.{member}{call}`: {markdown(inspect.cleandoc(value.__doc__))}")
    return parts


def render() -> str:
    parts = [INTRO]
    for prefix, module in MODULES.items():
        parts += [f"## `{prefix}`", inspect.cleandoc(module.__doc__)]
        for name in (*module.__all__, *LAZY.get(prefix, ())):
            if callable(thing := getattr(module, name)):
                parts += entry(f"{prefix}.{name}", thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
