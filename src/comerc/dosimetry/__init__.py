"""What a structure received, and how far each figure can be trusted.

ranged        a value with its numerical interval and its range under misplacement
grid          a dose between voxel centres
pulled        a structure on the target, found through a pull without inverting it
histogram     the figures and curves of a cloud of doses
hotspot       more points where a large structure is hottest
dvh           a structure's statistics in one anatomy
remapped      each structure of a remapping: before and after, or on the target
biology       EQD2 and BED, and which alpha/beta holds where
misplacement  the least and greatest dose within a distance
wording       warnings, and what the intervals leave out
records       the CSV files and the certificate's entries
"""
