"""Random problems of early exercise, whose truths come from backward induction on a grid."""
