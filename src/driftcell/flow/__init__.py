"""Stokes flow through the pores, on a staggered grid."""
