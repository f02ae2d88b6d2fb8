/* A bakery's profit. What is not sold on the day is thrown away.
 *
 *     bakery BREADS DAYS SEED AMOUNT...
 *
 * Each line of the file BREADS has a name, the mean daily demand, the price and the cost.
 * There is one AMOUNT for each line.
 */
#define _XOPEN_SOURCE 700
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc < 5 || atol(argv[2]) < 1) {
        fprintf(stderr, "usage: bakery BREADS DAYS SEED AMOUNT...\n");
        return 2;
    }
    FILE *breads = fopen(argv[1], "r");
    if (!breads) {
        perror(argv[1]);
        return 1;
    }
    long days = atol(argv[2]);
    srand48(atol(argv[3]));

    double profit = 0;
    for (int at = 4; at < argc; at++) {
        char name[32];
        double mean, price, cost, baked = atof(argv[at]), sold = 0;
        if (fscanf(breads, "%31s %lf %lf %lf", name, &mean, &price, &cost) != 4) {
            fprintf(stderr, "%s has no line for amount %d\n", argv[1], at - 3);
            return 1;
        }
        /* The draws don't depend on the amounts, so one seed gives every plan the same customers. */
        for (long day = 0; day < days; day++)
            sold += fmin(baked, -mean * log1p(-drand48()));
        printf("%s: baked %.1f, sold %.1f\n", name, baked, sold / days);
        profit += price * sold / days - cost * baked;
    }
    fclose(breads);
    printf("mean profit = %.17g\n", profit);
    return 0;
}
