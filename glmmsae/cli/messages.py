"""The library's messages, with the command's flags in place of Python's names."""

import os
import re

_FLAGS = (
    "area_data|area|areas|predictor|indicator|mse|interval|level|replicates|seed|survey_weights|n_jobs|family|link|nagq|method"
    "|weights|offset|transform|variance_scale|variance|effective_n|neighbours|time|covariate_variance|counts|id|cluster_size"
    "|encoding|delimiter|decimal|sheet|shapes|scope|strata|cluster|fpc"
)
_PHRASES = {
    r"design=(gs\.SurveyDesign\(weights=\.\.\.\))?": "--design-weights",
    r"Use Census, or AreaMeans\(size=\)": "Give --census",
    r"Census\(frame, counts=\)": "--census with --counts",
    r"Census\(weights=\)": "--census-weights",
    r"Census\((id|counts|cluster_size)=\)": r"\1=",
    r"excludes_sample(=True)?": "--excludes-sample",
    r"(a Census with finite=True|an? Census|a population)\b": "--census",
    r"\b(decimal|sheet)=, or --\1": r"\1=",
    r"Log\(shift=\)": "--shift",
    r"direct_estimates\(smooth=True\)": "--area-data, or glmmsae direct --smooth",
    r"\bkey=": "--shapes-key",
    r"see diagnostics\(\)": "see the annex of --report",
    r"^(level|replicates|seed|n_jobs|nagq|delimiter|cluster_size) must": r"\1= must",
    r"with effective_n\b": "with effective_n=",
    r"(name (?:its|the) encoding)": r"\1 with encoding=",
}


def _flag(match: re.Match[str]) -> str:
    value = match[2].strip("'") if match[2] else ""
    return f"--{match[1].replace('_', '-')} {value.lower() if value == 'None' else value}".rstrip()


def with_flags(message: str, census: str | None = None) -> str:
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    message = re.sub(rf"(?<![\w'.(-])({_FLAGS})=(?!=)('[^']*'|None|\d+)?", _flag, message)
    if census is not None and re.search(rf"(?<![\w.]){re.escape(os.path.basename(census))}", message):
        message = re.sub(r"--(encoding|delimiter|decimal|sheet)\b", r"--\1 (for the census, --census-\1)", message)
    return message
