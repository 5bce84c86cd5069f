# smr-server fit --spec study.yaml. Each key is the flag of that name.
version: 1
formula: relapse ~ age + sex + stage + site()
family: binomial
where: age >= 18 & year(admitted) >= 2015
robust: HC1
level: 0.9
timeout: 3600
report: relapse.html
