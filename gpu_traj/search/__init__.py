"""Finding transfers: control coordinates, the corrector, the cold start and the refinement of a front."""
