"""A Monte Carlo study of three filters on the two-beacon problem."""

import jax

import jaxkf as kf
from experiments.common import parser, save


def main() -> None:
    options = parser(__doc__).parse_args()
    truth = kf.problems.ranging()
    methods = {"EKF": kf.EKF()}
    if not options.quick:
        methods |= {"UKF": kf.UKF(), "wrong R": (truth.replace(R=0.02), kf.EKF())}
    runs = 100 if options.quick else 10_000
    report = kf.monte_carlo(truth, methods, runs=runs, steps=100, key=jax.random.key(0))
    print(report)
    save(kf.plot.monte_carlo(report), options.out, "monte_carlo")


if __name__ == "__main__":
    main()
