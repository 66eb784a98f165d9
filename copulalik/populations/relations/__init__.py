"""Lines, planes and curves with scatter along their normals (Pihajoki 2017)."""
