"""The options of `forz bench`. The benchmarks themselves run in `./run soak benchmarks`."""

import pytest

from tests.lab.harness import forz


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("transport --rate fast", "fast is not a rate"),
        ("transport --transport zeromq", "there is no transport 'zeromq'"),
        ("transport --sweep los", "Did you mean loss?"),
        ("transport --table /nonexistent", "cannot read the table /nonexistent"),
        ("install --system quagga", "there is no system 'quagga'"),
        ("scale --ports 8,x", "--ports takes whole numbers from 1 to 1023"),
        ("scale --fes 200 --ports 1000", "up to 8,192 ports in all"),
        ("convergence --job carier", "Did you mean carrier?"),
        ("install --routes 10 --out /proc/none", "cannot make the directory"),
    ],
)
def test_a_wrong_option_is_explained(arguments, message):
    done = forz("bench", *arguments.split())
    assert (done.returncode, message in done.stderr) == (1, True), done.stderr
