// The notebooks keep their $ signs, which MathJax does not look for by default.
window.MathJax = { tex: { inlineMath: [["\\(", "\\)"], ["$", "$"]] } };
