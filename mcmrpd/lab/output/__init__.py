"""What a lab gives out: its report, its picture, and its export to containerlab."""
