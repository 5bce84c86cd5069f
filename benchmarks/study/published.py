"""Figures from Li and Yang's tables: the mean and standard deviation of the RMSE, in thousandths."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """`rows` holds a mean and a deviation for each of `methods`; a method beyond them has no published figure."""

    name: str
    source: str  # The records' table.
    measure: str  # RMSE from the "true" coefficients, or from the "full"-data estimate.
    methods: tuple[str, ...]
    rows: dict[str | int, str]
    replicates: int = 100

    def figure(self, setting: str | int, method: str) -> tuple[float, float] | None:
        numbers = self.rows.get(setting, "").split()[2 * self.methods.index(method) :][:2]
        return (float(numbers[0]), float(numbers[1])) if numbers and numbers[0] != "-" else None


_GRID = ("equal-depth mr", "equal-depth smr")
_CLUSTERS = ("k-means mr", "k-means smr")
_EXACT = "k-means smr-exact"
_FILES = ("full", "files mr", "files smr", "files smr-exact")

TABLES = (
    Table("service", "service", "full", (*_CLUSTERS, _EXACT), {"mzNormal": "17.9 0.3  1.9 0.6"}),
    Table(
        "logistic",
        "logit",
        "true",
        ("full", *_GRID, *_CLUSTERS, "A-opt", "DC", "SGD", _EXACT),
        {
            "mzNormal": "3.7 1.1  20.4 1.0  3.9 1.2  17.9 1.0  4.1 1.2  20.4 5.7  7.9 1.1  55.9 14.8",
            "nzNormal": "7.2 2.0  20.4 1.7  9.6 2.6  17.4 1.7  8.3 2.0  24.4 6.1  21.5 1.6  99.2 27.8",
            "ueNormal": "2.1 0.8  170.4 0.7  4.4 1.1  195.7 3.8  14.8 7.4  9.0 3.3  13.2 1.3  62.9 77.0",
            "mixNormal": "5.0 1.3  19.9 1.1  5.4 1.6  13.8 1.2  5.7 1.6  22.9 5.5  12.1 1.2  79.3 21.0",
            "T3": "16.0 4.4  30.5 4.2  20.9 5.8  25.1 7.5  23.4 7.3  97.9 30.1  19.6 3.9  177.8 17.8",
            "EXP": "6.2 1.7  23.0 2.6  13.4 2.4  20.3 3.1  8.8 2.5  31.3 7.9  18.2 2.3  147.9 20.9",
            "BETA": "7.5 2.4  7.6 2.5  7.6 2.5  11.4 3.0  11.4 3.7  39.9 11.6  9.3 2.5  179.4 20.0",
        },
    ),
    Table("standardised", "logit", "true", ("standardised mr", "standardised smr", "standardised smr-exact"), {}),
    Table(
        "linear",
        "identity",
        "true",
        ("full", "midpoint", "median", *_GRID, *_CLUSTERS, "IBOSS", _EXACT),
        {
            "mzNormal": "1.2 0.3  239.4 2.8  28.7 0.2  1.4 0.4  1.4 0.4  1.5 0.4  1.5 0.4  6.8 1.9",
            "nzNormal": "1.2 0.3  239.4 2.8  28.7 0.2  1.4 0.4  1.4 0.4  1.6 0.4  1.5 0.4  6.8 1.9",
            "ueNormal": "0.5 0.2  251 3.4  43.6 0.3  0.5 0.2  0.5 0.2  0.9 0.6  0.9 0.6  2.3 1.0",
            "mixNormal": "1.3 0.3  202.1 2.9  16.4 0.2  1.6 0.5  1.6 0.5  1.5 0.4  1.5 0.4  7.5 2.0",
            "T3": "7.4 2.1  483 4.2  106.8 1.7  10.3 2.8  10.2 2.8  11.1 3.1  10.7 3.1  12.0 4.1",
            "EXP": "1.9 0.5  368.9 4.1  77 1.1  2.2 0.6  2.2 0.6  2.3 0.6  2.1 0.6  6.0 1.8",
            "BETA": "2.9 0.7  27.7 0.9  12.9 0.9  2.9 0.8  2.9 0.8  3.7 0.9  3.3 0.9  18.2 5.2",
        },
    ),
    Table(
        "models",
        "models",
        "full",
        (*_CLUSTERS, _EXACT, "covariates mr", "covariates smr"),
        {
            "cloglog": "43.57 0.55  2.57 0.67",
            "Poisson": "29.88 9.86  12.17 10.41",
            "interactions": "6.45 0.42  3.79 0.99",
        },
    ),
    Table(
        "N",
        "N",
        "full",
        (*_CLUSTERS, "A-opt", "DC", _EXACT),
        {
            10**5: "17.8 1.1  5.7 1.7  20.1 6.0  6.8 0.4",
            10**6: "17.9 0.3  1.9 0.6  20.2 5.7  6.9 0.1",
            10**7: "17.9 0.1  0.7 0.2  19.3 5.1  6.9 0.0",
        },
    ),
    Table(
        "K",
        "K",
        "full",
        (*_CLUSTERS, _EXACT),
        {
            500: "20.76 0.33  2.14 0.69",
            1000: "17.51 0.30  1.92 0.49",
            2000: "14.66 0.31  1.67 0.51",
            3000: "13.17 0.29  1.60 0.47",
        },
    ),
    Table(
        "m",
        "m",
        "full",
        (*_GRID, "equal-depth smr-exact"),
        {
            2: "69.67 0.48  3.00 1.00",
            3: "33.09 0.36  1.90 0.57",
            4: "20.06 0.25  1.44 0.39",
            5: "13.34 0.20  1.01 0.31",
        },
    ),
    Table("d", "d", "full", (*_CLUSTERS, "A-opt", "DC", _EXACT), {}),
    Table("homogeneity", "homogeneity", "full", (*_GRID, "equal-depth smr-exact"), {}),
    # This table's brackets in the paper are a tenth of a deviation: the standard error of its mean.
    Table(
        "small",
        "small",
        "full",
        ("SRS", "A-opt", *_CLUSTERS, _EXACT),
        {
            "mzNormal": "111 30  93 26  22 4  16 4",
            "nzNormal": "235 75  115 36  41 11  31 10",
            "ueNormal": "65 32  45 18  186 10  11 5",
            "mixNormal": "160 47  101 37  28 6  22 6",
            "T3": "493 159  472 155  92 26  87 26",
            "EXP": "193 52  137 40  22 6  17 5",
            "BETA": "241 65  180 52  23 7  19 6",
        },
    ),
    Table(
        "oracle",
        "oracle",
        "true",
        _FILES,
        {
            60: "13.768 5.155  13.763 5.164  13.760 5.175",
            120: "11.391 4.417  11.384 4.423  11.370 4.415",
            240: "- -  10.234 4.068  10.225 4.066",
            387: "- -  9.058 3.967  9.051 3.966",
        },
        replicates=10,
    ),
    Table(
        "inflated",
        "inflated",
        "true",
        _FILES,
        {
            60: "10.289 3.814  11.235 5.937  10.793 5.298",
            120: "8.309 4.306  9.557 5.221  8.919 5.028",
            240: "- -  9.019 5.016  8.482 4.754",
            387: "- -  7.916 4.282  7.512 4.162",
        },
        replicates=10,
    ),
    Table("inflated-full", "inflated", "full", _FILES[1:], {}),
)
