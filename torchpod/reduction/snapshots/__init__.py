"""From runs to rows: the plan of a reduction, and passes over the runs."""
