from glmmsae.errors import *
from glmmsae.mixed.fitting import fit, glmer, glmer_nb, lmer
