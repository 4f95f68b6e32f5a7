"""CoMERC as its paper states it, in plain NumPy and SciPy.

The method is Y. Wang's: "Fail-closed conformal multiresolution error control for conservative
three-dimensional dose remapping in synthetic phantoms". Section and table numbers in this
package refer to that paper. Read the modules in this order:

The method, for any grids and any deformation
    settings        the constants of the method (Table S2)
    stable, seeds   arithmetic and random draws that are the same on every machine
    grid            rectilinear grids
    counting        how many points of each source cell land in each target cell
    transport       counts to mass, energy and dose (2.2)
    estimator       two nested replicates and their discrepancies (2.3)
    endpoints       the four error measures and their masks (2.6)
    reference       the screened high-sample reference and its own counter (2.5)
    conformal       score, multiplier, bounds and the release rule (2.7)
    executor        the sequential controller (2.7)
    structure_dose  mass-weighted dose summaries (S13)

The study
    protocol        cohorts, generator ranges (Table S1), gates and rules
    deformations, phantoms, acceptance, generator   the synthetic cases (2.4)
    record          what is stored of one case
    inference       exact binomial limits and the bootstrap (2.8)
    decisions       one record to its score and decision
    analysis        records to multiplier, gates and verdict (2.8)
    lock            the formal root seed, a digest of this source and the protocol
"""
