"""The commands and their flags. A flag has the name of the Python keyword that it sets."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..data.interpolation import DEGREES
from ..fitting import METHODS
from ..model.emission import FAMILIES, GAUSSIANS, PROPORTIONAL
from .equations import EXAMPLE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pyro-daoden: error: {' '.join(message.split())}. See '{self.prog} --help'.\n")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    channel, sign, column = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"expected CHANNEL=NAME, not {text!r}")
    return channel, column


def _reading(command: argparse.ArgumentParser, *, fitted: bool) -> None:
    if fitted:
        command.add_argument("fit", type=_path, metavar="FIT", help="a saved fit")
    command.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="text (also compressed), xlsx, Parquet, Feather, MAT, NPY, NPZ or NetCDF",
    )
    add = command.add_argument_group(
        "reading FILE", "Give a column by name, or by position from 0."
    ).add_argument
    channels, controls = ("the fit's", "the fit's") if fitted else ("all without another role", "none")
    add("--columns", nargs="+", action="extend", metavar="NAME", help=f"the channels (default: {channels})")
    add("--controls", nargs="+", action="extend", metavar="NAME", help=f"known inputs (default: {controls})")
    for flag, holds in (
        ("--errors", "standard deviation"),
        ("--censored", "side, -1 below or 1 above its value"),
    ):
        text = f"the column with each reading's {holds}"
        add(flag, nargs="+", action="extend", type=_pair, metavar="CHANNEL=NAME", help=text)
    add("--time", metavar="NAME", help="the time column (default: the obvious one)")
    add("--dt", type=float, help="the spacing of the rows, in place of a time column")
    between = "the fit's" if fitted else "by evidence"
    add("--interpolation", choices=tuple(DEGREES), help=f"the controls between rows (default: {between})")
    add("--sequence", metavar="NAME", help="the column that tells sequences apart")
    add("--missing", nargs="+", action="extend", metavar="TEXT", help="more spellings of a missing value")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--encoding", help="the encoding of a text file")
    add("--sheet", help="the sheet of a workbook")


def _fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--equations", type=_path, metavar="PATH", help="your own, with priors; a --field is added to them")
    add("--field", choices=("bilinear", "conv", "mlp"), help="the form of dz/dt (default: bilinear)")
    add("--degree", type=_count, metavar="N", help="of a polynomial field (default: 2)")
    add("--state-dim", type=_count, metavar="N", help="the number of states (default: of channels)")
    add("--emission", choices=(*FAMILIES, *GAUSSIANS), help="the observation noise (default: by evidence)")
    add(
        "--obs-std",
        type=float,
        nargs="+",
        metavar="SD",
        help="its size, or one per channel (default: learned)",
    )
    add("--positive", nargs="*", metavar="STATE", help="keep these states above zero; alone, all of them")
    add(
        "--process-noise",
        choices=("network", "constant", "full", "none"),
        help="default: chosen from the data",
    )
    add = command.add_argument_group("training").add_argument
    add("--method", choices=METHODS, help="default: full")
    add("--objective", choices=("elbo", "iwae", "fivo"), help="for the method full (default: elbo)")
    add("--no-refine", dest="refine", action="store_false", default=None, help="the variational fit alone")
    add("--posterior", choices=("laplace", "mcmc"), help="default: Laplace's, checked")
    add("--steps", type=_count, metavar="N", help="the most training steps")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--checkpoint", type=_path, metavar="PATH", help="save progress here, and resume from it")
    add = command.add_argument_group("results").add_argument
    add("--sparse", action="store_true", help="print only the terms that the evidence supports")
    add("--out", type=_path, metavar="PATH", help="the fit; pictures go beside it (default: ./NAME.pt)")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    root = _Parser(prog="pyro-daoden", description="Learn governing equations from noisy, gappy time series.")
    root.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # A script that abbreviated a flag would break when another is added.
        return commands.add_parser(
            name,
            help=text,
            description=text,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    demo = command("demo", "Learn Lorenz-63 from simulated data, and compare with the paper.")
    demo.add_argument("--quick", action="store_true", help="only check the installation, with a token fit")
    demo.add_argument("--out", type=_path, default="demo.png", metavar="PATH", help="default: ./demo.png")

    fit = command("fit", "Fit a file, print its equations and checks, and save the fit and pictures.")
    _reading(fit, fitted=False)
    _fitting(fit)
    fit.epilog = f"A file for --equations has lines like these:\n\n{EXAMPLE}"

    discover = command("discover", "Find the equations of a file, check them, and save the fit and pictures.")
    _reading(discover, fitted=False)
    add = discover.add_argument_group("the search").add_argument
    add(
        "--terms",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="such as 1 x 'x*y' (default: a wide choice)",
    )
    add("--equations", type=_path, metavar="PATH", help="what you know, as for fit; it seeks what they lack")
    add("--emission", choices=(*FAMILIES, PROPORTIONAL), help="with --equations, as for fit")
    add("--positive", nargs="*", metavar="STATE", help="likewise")
    add("--conserved", nargs="+", action="extend", metavar="NAME", help="channels whose sum stays constant")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--out", type=_path, metavar="PATH", help="the fit; pictures go beside it (default: ./NAME.pt)")

    reconstruct = command("reconstruct", "Estimate the states at each time of a file.")
    forecast = command("forecast", "Predict the observations that follow a file.")
    forecast.add_argument("--steps", type=_count, required=True, metavar="N", help="how many steps ahead")
    forecast.add_argument(
        "--future", type=_path, metavar="PATH", help="the future controls of a driven model"
    )
    for each, result in ((reconstruct, "reconstruction"), (forecast, "forecast")):
        _reading(each, fitted=True)
        each.add_argument(
            "--out", type=_path, metavar="PATH", help=f".csv or .nc (default: ./NAME-{result}.csv)"
        )
    return root
