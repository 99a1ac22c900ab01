"""The shape of compiled programs: how wide their loops are, and how they are split to compile."""
