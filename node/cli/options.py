"""Flags that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from mrdnode.formats.mrd.sockets import Address


def _checked_rules(texts: list[str] | None) -> list[str] | None:
    if texts:
        from mrdnode.core import ChainError
        from mrdnode.node.inputs.options import parse_rule

        try:
            list(map(parse_rule, texts))
        except ChainError as error:
            raise typer.BadParameter(str(error)) from error
    return texts


Input = Annotated[
    str, typer.Argument(metavar="IN", help="An ISMRMRD file or stream, or a vendor's raw file; - is standard input.")
]
Out = Annotated[
    str,
    typer.Option(
        "-o", "--output", metavar="OUT", help=".h5, .stream, .nii, .dcm, .npy, .png or .gif; - is standard output."
    ),
]
Format = Annotated[str | None, typer.Option("--format", metavar="FORMAT", help="In place of OUT's ending.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an output that exists.")]
Group = Annotated[
    str | None, typer.Option(metavar="NAME", help="The HDF5 group or Siemens measurement, if there are several.")
]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="STEP.KEY=VALUE", help="Change a parameter.")]
Folders = Annotated[list[Path] | None, typer.Option("--gadgets", metavar="DIR", help="A folder of further gadgets.")]
Timeout = Annotated[float, typer.Option("--timeout", metavar="SECONDS", min=0.1, help="Give up on a silent server.")]
Memory = Annotated[
    float | None,
    typer.Option("--memory-gb", metavar="GB", min=0.001, help="The memory that scans may take.  [default: 75% of all]"),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Partial = Annotated[bool, typer.Option("--partial", help="Use what a file that is cut short holds.")]
Noise = Annotated[Path | None, typer.Option(metavar="FILE", help="Take the noise scan from this file.")]
Calibration = Annotated[Path | None, typer.Option(metavar="FILE", help="Take the reference lines from this file.")]
Header = Annotated[list[str] | None, typer.Option(metavar="PATH=VALUE", help="Override an element of the header.")]
Trajectory = Annotated[
    str | None,
    typer.Option(metavar="NAME|FILE.seq", help="Spokes as golden-angle, half-circle or full-circle; or a Pulseq file."),
]
Only = Annotated[
    list[str] | None,
    typer.Option(metavar="COUNTER=N", callback=_checked_rules, help="Keep only these, as in slice=0,2-5 or flag=21."),
]
Without = Annotated[
    list[str] | None, typer.Option(metavar="COUNTER=N", callback=_checked_rules, help="Leave these out.")
]


def parsed_settings(entries: list[str] | None) -> dict[str, Any]:
    from mrdnode.core.documents import parse_setting

    if any("=" not in entry for entry in entries or ()):
        raise typer.BadParameter("--set and --header take KEY=VALUE")
    return dict(map(parse_setting, entries or ()))


def parsed_address(text: str, flag: str = "--to") -> "Address":
    from mrdnode.formats.mrd.sockets import Address

    try:
        return Address.parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from error


def check_format(target: str, chosen: str | None) -> None:
    from mrdnode.core import MrdnodeError
    from mrdnode.formats.sinks import format_of

    try:
        format_of(target, chosen)
    except MrdnodeError as error:
        raise typer.BadParameter(str(error), param_hint="--format" if chosen else "-o") from error
