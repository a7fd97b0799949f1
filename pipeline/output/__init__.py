"""What a researcher takes away: tables, figures, the report and NetCDF."""
