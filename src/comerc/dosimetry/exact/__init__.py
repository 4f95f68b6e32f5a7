"""DVH metrics from exact volumes. The lemmas that these modules cite are those of docs/dvh.md.

trapezoids  a structure as prisms over trapezoids, which do not overlap (Lemma 1)
workspace   the arrays that the kernels share
prisms      the prisms that meet a box (Lemma 2)
solids      a prism's part of a box, as boxes, wedges or tetrahedra (Lemma 2)
filling     the kernel that finds a structure's part of every cell (Lemma 3)
cells       what that kernel finds, for a whole structure
linear      the linear model of a dose on a box (Lemma 4)
shares      the share of a solid in which that model is above a level (Lemma 5)
levels      the kernel that encloses the volume above each of some doses (Lemma 6)
curves      what that kernel is asked, and what it answers
region      a structure on a grid, ready for any dose
search      metrics and curves from those volumes (Lemmas 7 and 8)
"""
