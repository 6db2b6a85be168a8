"""Linear finite elements on a periodic DMPlex: steady, with steps in time, and by the Cordes scheme."""
