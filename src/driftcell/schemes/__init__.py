"""The two finite element schemes of Sprekeler, Süli and Zhang."""
