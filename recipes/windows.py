"""What do the three kinds of shell look like, in real and in Fourier space?"""

from __future__ import annotations

import numpy
from support.figures import figure_parser, panels, write

from nbodykit_hermes import GaussianShell, Shell, SmoothedShell, ThinShell


def main() -> None:
    parser = figure_parser(__doc__, "windows.png")
    parser.add_argument("--width", type=float, default=0.25, help="over the radius (default 0.25)")
    options = parser.parse_args()
    if not (a := options.width) > 0:
        parser.error("--width must be greater than 0")

    figure, ((real, fourier),) = panels(1, 2)
    s, k = numpy.linspace(0, 1.5 + 3 * a, 1000), numpy.linspace(0, 20, 1000)
    fourier.plot(k, ThinShell(1).fourier(k)[0], color="0.7", label="ThinShell(R)")
    for label, window in {
        "Shell(R, R + a)": Shell(1, 1 + a),
        "GaussianShell(R, a)": GaussianShell(1, a),
        "SmoothedShell(R, a)": SmoothedShell(1, a),
    }.items():
        real.plot(s, window.profile(s)[0])
        fourier.plot(k, window.fourier(k)[0], label=label)
    real.set(xlabel="$s / R$", ylabel="$R^3 W(s)$", title=f"Real space, a = {a:g} R")
    fourier.set(xlabel="$kR$", ylabel="$W(k)$", title="Fourier space")
    fourier.legend()
    write(figure, options.output)


if __name__ == "__main__":
    main()
