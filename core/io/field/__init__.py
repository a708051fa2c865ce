"""Field data as foresters keep it: what each column means, in which unit, and what each row counts for."""
