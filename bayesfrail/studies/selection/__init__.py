"""How much of a trend is selection: the methods of Zheng (2020), and intervals for them."""
