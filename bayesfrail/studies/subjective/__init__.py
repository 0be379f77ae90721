"""What people believe of their own survival: the methods of Kutlu-Koc and Kalwij (2013)."""
