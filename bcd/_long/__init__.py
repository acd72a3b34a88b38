"""Long tables, which have a row for each unit and time: their order, and their wide form."""
