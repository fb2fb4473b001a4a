"""xi(r) and Q(theta) of a mock catalog, beside theory. Copy this file anywhere, and run it."""

import numpy
from matplotlib import pyplot
from nbodykit.lab import LogNormalCatalog, cosmology

from nbodykit_hermes import FilteredCorrelation, TopHat, TriSphere3PCF

# Lengths are in Mpc/h. How nbodykit makes this mock fixes its b2 and bs2, so nothing is fitted.
power = cosmology.LinearPower(cosmology.Planck15, redshift=1, transfer="EisensteinHu")
b1 = 2
b2, bs2 = b1**2 - 34 / 21 * b1 + 1 / 3, 1 - 4 / 7 * b1
cat = LogNormalCatalog(
    power, nbar=4e-4, BoxSize=1000, Nmesh=256, bias=b1, seed=8, unitary_amplitude=True
)

xi = FilteredCorrelation(cat, "1d", edges=numpy.arange(20, 151, 5), jackknife=27)
q = TriSphere3PCF(cat, r12=20, r13=40, filter=TopHat(5), spheres=2, method="auto", jackknife=27)

if cat.comm.rank == 0:  # under MPI, one process prints and draws
    print(xi.corr[["r", "corr", "corr_error"]], q.corr[["theta", "Q", "Q_error"]], sep="\n\n")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    xi.plot(left, theory={"linear theory": xi.predict(power, b1)}).set_title("Two points")
    q.plot(right, theory={"tree level": q.predict(power, b1, b2, bs2)})
    right.set_title("Three points, with sides of 20 and 40 Mpc/h")
    figure.savefig("quickstart.png")
